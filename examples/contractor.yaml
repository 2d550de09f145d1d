# A contractor may edit this namespace in working hours, up to and including their last day.
apiVersion: authz.sad/v1alpha1
kind: SubjectAccessDelegation
metadata: {name: contractor}
spec:
  originSubject: {kind: ClusterRole, name: edit}
  clusterWide: false
  destinationSubjects:
  - {kind: User, name: contractor@example.com}
  timeZone: America/New_York
  notAfter: "2030-06-28"
  triggers:
  - {kind: Cron, value: "0 8 * * MON-FRI"}
  deletionTriggers:
  - {kind: Time, value: "6:00pm"}
  reason: Checkout rewrite
