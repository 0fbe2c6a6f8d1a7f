{{- if .Values.injector.enabled }}
{{- $role := list . "injector" }}
{{- $name := printf "%s-injector" (include "fenceline.name" .) }}
{{- $host := printf "%s.%s.svc" $name .Release.Namespace }}
{{- $certManager := .Values.injector.certManager }}
{{- $tls := dict }}
{{- $given := .Values.injector.certificate | default dict }}
{{- if or $given.existing $given.ca }}
{{- if or $certManager.enabled (not (and $given.existing $given.ca)) }}
{{- fail "injector.certificate needs both `existing` and `ca`, and certManager turned off" }}
{{- end }}
{{- $tls = dict "ca.crt" (b64enc $given.ca) }}
{{- else if $certManager.enabled }}
{{- if not $certManager.issuerRef }}
apiVersion: cert-manager.io/v1
kind: Issuer
metadata:
  {{- include "fenceline.metadata" $role | nindent 2 }}
spec:
  selfSigned: {}
---
{{- end }}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "fenceline.metadata" $role | nindent 2 }}
spec:
  secretName: {{ $name }}
  dnsNames: [{{ $host }}]
  issuerRef: {{ $certManager.issuerRef | default (dict "name" $name "kind" "Issuer") | toJson }}
{{- else }}
{{- $tls = (lookup "v1" "Secret" .Release.Namespace $name).data }}
{{- if not $tls }}
{{- $ca := genCA "fenceline-injector" 3650 }}
{{- $own := genSignedCert "fenceline" nil (list $host) 3650 $ca }}
{{- $tls = dict "ca.crt" (b64enc $ca.Cert) "tls.crt" (b64enc $own.Cert) "tls.key" (b64enc $own.Key) }}
{{- end }}
apiVersion: v1
kind: Secret
type: kubernetes.io/tls
metadata:
  {{- include "fenceline.metadata" $role | nindent 2 }}
data:
  {{- toYaml $tls | nindent 2 }}
{{- end }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: {{ $name }}.{{ .Release.Namespace }}
  labels:
    {{- include "fenceline.labels" $role | nindent 4 }}
  {{- if $certManager.enabled }}
  annotations:
    cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/{{ $name }}
  {{- end }}
webhooks:
  - name: inject.fenceline.io
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: {{ .Values.injector.failurePolicy }}
    reinvocationPolicy: IfNeeded
    timeoutSeconds: 10
    clientConfig:
      service:
        name: {{ $name }}
        namespace: {{ .Release.Namespace | quote }}
        path: /inject
      {{- with index $tls "ca.crt" }}
      caBundle: {{ . }}
      {{- end }}
    rules:
      - {operations: [CREATE], apiGroups: [""], apiVersions: [v1], resources: [pods], scope: Namespaced}
    objectSelector:
      matchLabels:
        fenceline.io/inject: "true"
    namespaceSelector:
      matchExpressions:
        - key: kubernetes.io/metadata.name
          operator: NotIn
          values: [kube-system, {{ .Release.Namespace | quote }}]
{{- end }}
