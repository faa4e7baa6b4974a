# What every overlay shares: the pipeline and its credentials.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
configMapGenerator:
  - name: auditflow
    files: [pipeline.yaml]
    # auditflow reloads it, so a change need not restart the app.
    options: {disableNameSuffixHash: true}
secretGenerator:
  # Variables are read at start, so this name has a hash, and a change replaces the pods.
  - name: auditflow
    envs: [credentials.env]
