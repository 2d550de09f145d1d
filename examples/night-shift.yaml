# Each night for a year, the night engineer holds whatever the day engineer holds in this namespace.
apiVersion: authz.sad/v1alpha1
kind: SubjectAccessDelegation
metadata: {name: night-shift}
spec:
  originSubject: {kind: User, name: day-engineer}
  clusterWide: false
  destinationSubjects:
  - {kind: User, name: night-engineer}
  timeZone: Europe/Berlin
  repeat: 365
  triggers:
  - {kind: Time, value: "6:00pm"}
  deletionTriggers:
  - {kind: Time, value: 14h}
