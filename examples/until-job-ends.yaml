# The database team may edit this namespace until the Job `migrate` completes or fails, and for 6 hours at most.
apiVersion: authz.sad/v1alpha1
kind: SubjectAccessDelegation
metadata: {name: until-job-ends}
spec:
  originSubject: {kind: ClusterRole, name: edit}
  clusterWide: false
  destinationSubjects:
  - {kind: Group, name: database}
  triggers:
  - {kind: Time, value: now}
  deletionTriggerMode: Any
  deletionTriggers:
  - {kind: UpdateJob, value: migrate, condition: {type: Complete, status: "True"}}
  - {kind: UpdateJob, value: migrate, condition: {type: Failed, status: "True"}}
  maxDuration: 6h
