# No image is published. Name the one that you have built and pushed.
image:
  repository: sad
  # The default is the chart's appVersion. The image must be of the same version as the chart.
  tag: ""
imagePullSecrets: []

replicas: 2
# More flags for `sad run`, such as --ntp-hosts=HOST.
extraArgs: []
# Raises the limits on what tenants may cost, such as {subjects: 5000}. See docs/limits.md.
limits: {}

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

# Off until resources are named. See docs/team-ownership.md.
teamOwnership:
  # Each PLURAL.GROUP, or a plural alone for the core group: [deployments.apps, pods].
  resources: []
  # Empty for all but the system's.
  namespaces: []
  label: team
  adminGroups: ["kubeadm:cluster-admins"]
  # A Secret with tls.crt, tls.key and ca.crt. Without one, the controller makes and renews certificates.
  certificateSecret: ""

# Off until a Secret is named. See docs/authorizer.md.
authorizer:
  # A Secret in sad-system with the ca.crt, tls.crt and tls.key of `sad authorizer-config`.
  secretName: ""
  # A fixed address for the Service sad-webhook, since an API server seldom resolves cluster names.
  clusterIP: ""
  workspaceRoot: ""
