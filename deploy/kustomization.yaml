apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
- sad.yaml
# No image is published. Name the one that you have built and pushed:
# images:
# - {name: sad, newName: example.com/sad, newTag: "0.1.0"}
