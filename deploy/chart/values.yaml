# No image is published. Name the one that you have built and pushed.
image:
  repository: sad
  # The default is the chart's appVersion. The image must be of the same version as the chart.
  tag: ""
imagePullSecrets: []

replicas: 2
# More flags for `sad run`, such as --ntp-hosts=HOST.
extraArgs: []

# There is no CPU limit, since throttling would delay revocations.
resources:
  requests: {cpu: 50m, memory: 64Mi}
  limits: {memory: 512Mi}
priorityClassName: system-cluster-critical
nodeSelector: {}
tolerations: []

# Removes expired bindings even when no controller runs.
sweeper:
  enabled: true
  schedule: "* * * * *"
