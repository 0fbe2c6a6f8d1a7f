{{- $config := required "give your configuration with --set-file config=fenceline.toml" (.Values.config | default nil) }}
{{- range $namespace := prepend .Values.applicationNamespaces .Release.Namespace | uniq }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "fenceline.name" $ }}
  namespace: {{ $namespace | quote }}
  labels:
    {{- include "fenceline.labels" (list $ "config") | nindent 4 }}
data:
  fenceline.toml: {{ $config | toJson }}
{{- end }}
{{- range $role, $namespaces := dict "sidecar" .Values.applicationNamespaces "invalidator" (list .Release.Namespace) }}
{{- with $files := (index $.Values.secrets $role).files }}
{{- range $namespace := $namespaces }}
---
apiVersion: v1
kind: Secret
metadata:
  name: {{ include "fenceline.secret" (list $ $role) }}
  namespace: {{ $namespace | quote }}
  labels:
    {{- include "fenceline.labels" (list $ $role) | nindent 4 }}
data:
  {{- range $name, $text := $files }}
  {{ $name | quote }}: {{ $text | b64enc | quote }}
  {{- end }}
{{- end }}
{{- end }}
{{- end }}
