apiVersion: authz.sad/v1alpha1
kind: SubjectAccessDelegation
metadata: {name: migration, namespace: shop}
spec:
  originSubject: {kind: ClusterRole, name: view}
  clusterWide: false
  destinationSubjects:
  - {kind: User, name: bob}
  repeat: 1
  triggers:
  - {kind: AddJob, value: migrate}
  deletionTriggers:
  - {kind: DelJob, value: migrate}
  maxDuration: 1h
