# Each time a Node is not Ready, the platform group may read the whole cluster until that Node recovers, and for
# 4 hours at most. A Node that has stopped reporting is Unknown, not False.
apiVersion: authz.sad/v1alpha1
kind: SubjectAccessDelegation
metadata: {name: node-not-ready}
spec:
  originSubject: {kind: ClusterRole, name: view}
  clusterWide: true
  destinationSubjects:
  - {kind: Group, name: platform}
  repeat: forever
  triggers:
  - {kind: UpdateNode, value: "*", condition: {type: Ready, status: ["False", "Unknown"]}}
  deletionTriggers:
  - {kind: UpdateNode, sameObject: true, condition: {type: Ready, status: "True"}}
  maxDuration: 4h
