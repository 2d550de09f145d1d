# What the demo starts from.
apiVersion: v1
kind: Namespace
metadata: {name: shop}
