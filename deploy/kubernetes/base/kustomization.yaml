# What every overlay shares: the pipeline and its credentials.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
configMapGenerator:
  - {name: auditflow, files: [pipeline.yaml]}
secretGenerator:
  - {name: auditflow, envs: [credentials.env]}
# auditflow reloads both. A new name would replace the pods, and their backlog would go with them.
generatorOptions: {disableNameSuffixHash: true}
