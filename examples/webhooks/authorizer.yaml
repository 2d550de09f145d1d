# Half an hour of cluster-admin that ends on time even if every controller is dead. No binding is written.
apiVersion: authz.sad/v1alpha1
kind: SubjectAccessDelegation
metadata: {name: incident}
spec:
  enforcement: Authorizer
  originSubject: {kind: ClusterRole, name: cluster-admin}
  clusterWide: true
  destinationSubjects:
  - {kind: User, name: commander@example.com}
  triggers:
  - {kind: Time, value: now}
  deletionTriggers:
  - {kind: Time, value: 30m}
