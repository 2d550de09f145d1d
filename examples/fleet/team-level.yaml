# The shop team are Editors in every namespace labelled as theirs, and may read nodes and the like.
apiVersion: authz.sad/v1alpha1
kind: Team
metadata: {name: shop}
spec:
  groups: [shop-developers]
  serviceAccounts: [{namespace: ci, name: shop-deployer}]
---
apiVersion: authz.sad/v1alpha1
kind: SubjectAccessDelegation
metadata: {name: shop-editors}
spec:
  originSubject: {kind: AccessLevel, name: Editor, allowScale: true}
  namespaceSelector: {matchLabels: {team: shop}}
  clusterWide: true
  destinationSubjects:
  - {kind: Team, name: shop}
  triggers:
  - {kind: Time, value: now}
  deletionTriggers:
  - {kind: Time, value: never}
