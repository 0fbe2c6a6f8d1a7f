{{- $role := list . "invalidator" }}
{{- $secret := include "fenceline.secret" $role }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "fenceline.metadata" $role | nindent 2 }}
spec:
  replicas: {{ .Values.invalidator.replicas }}
  # One that cannot reach the bus never becomes ready, and so takes no good one's place.
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      {{- include "fenceline.selector" $role | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "fenceline.labels" $role | nindent 8 }}
      annotations:
        checksum/config: {{ list .Values.config .Values.secrets.invalidator | toJson | sha256sum | quote }}
    spec:
      {{- include "fenceline.podSpec" $role | nindent 6 }}
      containers:
        - {{- include "fenceline.container" $role | nindent 10 }}
          command: [fenceline, invalidator]
          env:
            - {name: FENCELINE_CONFIG, value: /etc/fenceline/config/fenceline.toml}
            - {name: FENCELINE_INVALIDATOR_ADMIN, value: "[::]:9471"}
            {{- with .Values.secrets.invalidator.caFile }}
            - {name: SSL_CERT_FILE, value: {{ quote . }} }
            {{- end }}
          ports:
            - {name: fenceline-admin, containerPort: 9471}
          volumeMounts:
            - {name: config, mountPath: /etc/fenceline/config, readOnly: true}
            {{- if $secret }}
            - {name: secrets, mountPath: /etc/fenceline/secrets, readOnly: true}
            {{- end }}
            {{- range $index, $name := .Values.secrets.invalidator.more }}
            - {name: secrets-{{ $index }}, mountPath: /etc/fenceline/secrets.d/{{ $name }}, readOnly: true}
            {{- end }}
      volumes:
        - name: config
          configMap:
            name: {{ include "fenceline.name" . }}
        {{- if $secret }}
        - name: secrets
          secret:
            secretName: {{ $secret | quote }}
        {{- end }}
        {{- range $index, $name := .Values.secrets.invalidator.more }}
        - name: secrets-{{ $index }}
          secret:
            secretName: {{ quote $name }}
        {{- end }}
---
{{ include "fenceline.budget" $role }}
