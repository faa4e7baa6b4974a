# Grafana's dashboard sidecar picks up ConfigMaps with this label.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
configMapGenerator:
  - name: auditflow-dashboard
    files: [auditflow.json=dashboard.json]
    options:
      disableNameSuffixHash: true
      labels: {grafana_dashboard: "1"}
