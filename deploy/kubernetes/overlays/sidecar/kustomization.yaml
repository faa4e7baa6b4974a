# A native sidecar (Kubernetes 1.29 or later) that reads the app's log from a shared volume.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
  - deployment.yaml
