{{- if .Values.injector.enabled }}
{{- $role := list . "injector" }}
{{- if not .Values.applicationNamespaces }}
{{- fail "list your applications' namespaces in applicationNamespaces" }}
{{- end }}
{{- range list .Release.Namespace "kube-system" }}
{{- if has . $.Values.applicationNamespaces }}
{{- fail (printf "the injector leaves the namespace %s alone; run your application in another" .) }}
{{- end }}
{{- end }}
{{- /* `helm upgrade --reuse-values` brings none of a later chart's defaults. */}}
{{- $port := .Values.injector.port | default 8443 }}
{{- $ordinary := .Values.injector.ordinaryContainer }}
{{- if kindIs "invalid" $ordinary }}
{{- $ordinary = semverCompare "< 1.29.0-0" .Capabilities.KubeVersion.Version }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "fenceline.metadata" $role | nindent 2 }}
spec:
  replicas: {{ .Values.injector.replicas }}
  selector:
    matchLabels:
      {{- include "fenceline.selector" $role | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "fenceline.labels" $role | nindent 8 }}
    spec:
      {{- include "fenceline.podSpec" $role | nindent 6 }}
      containers:
        - {{- include "fenceline.container" $role | nindent 10 }}
          command: [fenceline, injector]
          args:
            - --image={{ include "fenceline.image" . }}
            - --config-map={{ include "fenceline.name" . }}
            {{- with include "fenceline.secret" (list . "sidecar") }}
            - --secret={{ . }}
            {{- end }}
            {{- with .Values.secrets.sidecar.more }}
            - --more-secrets={{ join "," . }}
            {{- end }}
            {{- with .Values.secrets.sidecar.caFile }}
            - {{ printf "--ca-file=%s" . | quote }}
            {{- end }}
            - --memory={{ .Values.injector.sidecarMemory }}
            {{- with .Values.injector.sidecarCpu }}
            - --cpu={{ . }}
            {{- end }}
            {{- with .Values.injector.sidecarCpuLimit }}
            - --cpu-limit={{ . }}
            {{- end }}
            {{- if $ordinary }}
            - --ordinary-container
            {{- end }}
            - --own-namespace={{ .Release.Namespace }}
            - --namespaces={{ join "," .Values.applicationNamespaces }}
            - --tls-cert=/etc/fenceline/tls/tls.crt
            - --tls-key=/etc/fenceline/tls/tls.key
            - "--listen=[::]:{{ $port }}"
            - "--admin=[::]:9472"
          ports:
            - {name: https, containerPort: {{ $port }} }
            - {name: fenceline-admin, containerPort: 9472}
          lifecycle:
            # The Service goes on sending reviews for a moment.
            preStop:
              exec:
                command: [sleep, "5"]
          volumeMounts:
            - {name: tls, mountPath: /etc/fenceline/tls, readOnly: true}
      volumes:
        - name: tls
          secret:
            secretName: {{ (.Values.injector.certificate).existing | default (printf "%s-injector" (include "fenceline.name" .)) | quote }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "fenceline.metadata" $role | nindent 2 }}
spec:
  selector:
    {{- include "fenceline.selector" $role | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: https}
---
{{ include "fenceline.budget" $role }}
{{- end }}
