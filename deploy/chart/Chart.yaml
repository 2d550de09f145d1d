apiVersion: v2
name: sad
description: Lends RBAC rights when time or cluster events say so, and takes them back
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.30.0-0"
