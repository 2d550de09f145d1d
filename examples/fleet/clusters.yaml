# The group sre may maintain the nodes of every staging cluster, in Tuesday's maintenance window.
# The Secret sad-system/staging-eu holds that cluster's kubeconfig.
apiVersion: authz.sad/v1alpha1
kind: Cluster
metadata: {name: staging-eu, labels: {stage: staging}}
spec:
  kubeconfigSecretRef: {name: staging-eu}
---
apiVersion: authz.sad/v1alpha1
kind: SubjectAccessDelegation
metadata: {name: node-maintenance}
spec:
  originSubject: {kind: ClusterRole, name: "sad:node-maintainer"}
  clusterWide: true
  clusters:
    selector: {matchLabels: {stage: staging}}
  destinationSubjects:
  - {kind: Group, name: sre}
  triggers:
  - {kind: Cron, value: "0 6 * * TUE"}
  deletionTriggers:
  - {kind: Time, value: 3h}
