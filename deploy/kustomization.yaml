# A sidecar with its monitoring: `kubectl apply -k .`. It needs the Prometheus Operator's resource types.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - kubernetes/overlays/sidecar
  - prometheus
  - grafana
images:
  - {name: auditflow, newName: auditflow, newTag: 0.1.0}   # wherever you pushed it
