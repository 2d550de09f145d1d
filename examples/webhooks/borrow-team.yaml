# For an hour, the on-call engineer counts as a member of the payments team in this namespace, and holds what its
# groups hold here.
apiVersion: authz.sad/v1alpha1
kind: Team
metadata: {name: payments}
spec:
  groups: [payments-developers]
---
apiVersion: authz.sad/v1alpha1
kind: SubjectAccessDelegation
metadata: {name: borrow-payments}
spec:
  originSubject: {kind: Team, name: payments}
  clusterWide: false
  destinationSubjects:
  - {kind: User, name: on-call@example.com}
  triggers:
  - {kind: Time, value: now}
  deletionTriggers:
  - {kind: Time, value: 1h}
