# carol may ask for `edit` in the shop, and her lead may approve.
apiVersion: authz.sad/v1alpha1
kind: DelegationPolicy
metadata: {name: on-call}
spec:
  origins: [{kind: ClusterRole, name: edit}]
  namespaces: [shop]
  maxDuration: 4h
  approvals: 1
  approvalTimeout: 1h
  requireReason: true
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: on-call-use}
rules:
- {apiGroups: [authz.sad], resources: [delegationpolicies], verbs: [use], resourceNames: [on-call]}
- {apiGroups: [authz.sad], resources: [delegationpolicies], verbs: [get, list]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: on-call-approve}
rules:
- {apiGroups: [authz.sad], resources: [delegationpolicies], verbs: [approve], resourceNames: [on-call]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: on-call-use}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: on-call-use}
subjects: [{apiGroup: rbac.authorization.k8s.io, kind: User, name: carol}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: on-call-approve}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: on-call-approve}
subjects: [{apiGroup: rbac.authorization.k8s.io, kind: User, name: lead}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: requesters, namespace: shop}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: "sad:requester"}
subjects: [{apiGroup: rbac.authorization.k8s.io, kind: User, name: carol}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: approvers, namespace: shop}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: "sad:approver"}
subjects: [{apiGroup: rbac.authorization.k8s.io, kind: User, name: lead}]
