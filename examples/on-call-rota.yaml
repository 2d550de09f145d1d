# The on-call group may edit production out of hours: from Friday evening to Monday morning, every week.
# Applied during a shift, it joins that shift.
apiVersion: authz.sad/v1alpha1
kind: SubjectAccessDelegation
metadata: {name: weekend-on-call}
spec:
  originSubject: {kind: ClusterRole, name: edit}
  namespaces: ["prod-*"]
  destinationSubjects:
  - {kind: Group, name: on-call}
  timeZone: Europe/London
  triggers:
  - {kind: Cron, value: "0 18 * * FRI"}
  deletionTriggers:
  - {kind: Cron, value: "0 9 * * MON"}
  reason: Weekend on-call rota
