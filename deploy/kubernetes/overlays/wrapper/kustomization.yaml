# For an app that writes only to stdout: it runs under auditflow, in its own image.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../../base
  - deployment.yaml
configMapGenerator:
  - {name: auditflow, behavior: replace, files: [pipeline.yaml], options: {disableNameSuffixHash: true}}
