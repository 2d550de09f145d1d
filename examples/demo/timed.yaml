apiVersion: authz.sad/v1alpha1
kind: SubjectAccessDelegation
metadata: {name: hotfix, namespace: shop}
spec:
  originSubject: {kind: ClusterRole, name: edit}
  clusterWide: false
  destinationSubjects:
  - {kind: User, name: alice}
  triggers:
  - {kind: Time, value: now}
  deletionTriggers:
  - {kind: Time, value: 5s}
