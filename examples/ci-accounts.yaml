# Every service account here whose name starts with ci- may deploy, from the moment that it is created.
apiVersion: authz.sad/v1alpha1
kind: SubjectAccessDelegation
metadata: {name: ci-accounts}
spec:
  originSubject: {kind: ClusterRole, name: edit}
  clusterWide: false
  destinationSubjects:
  - {kind: ServiceAccount, name: "ci-*"}
  triggers:
  - {kind: Time, value: now}
  deletionTriggers:
  - {kind: Time, value: never}
