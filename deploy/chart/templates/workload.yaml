{{- $webhooks := or .Values.teamOwnership.resources .Values.authorizer.secretName }}
{{- $files := or .Values.authorizer.secretName .Values.teamOwnership.certificateSecret }}
{{- /* sad always runs in sad-system. Helm cannot own the namespace that holds its own record of the release. */}}
{{- if ne .Release.Namespace "sad-system" }}
apiVersion: v1
kind: Namespace
metadata:
  name: sad-system
  labels: {app.kubernetes.io/name: sad, pod-security.kubernetes.io/enforce: restricted}
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: sad, namespace: sad-system, labels: {app.kubernetes.io/name: sad}}
spec:
  replicas: {{ .Values.replicas }}
  selector:
    matchLabels: {{- include "sad.labels" "controller" | nindent 6 }}
  template:
    metadata:
      labels: {{- include "sad.labels" "controller" | nindent 8 }}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "8080"}
    spec:
      serviceAccountName: sad
      {{- include "sad.pod" . | nindent 6 }}
      {{- with $files }}
      volumes: [{name: tls, secret: {secretName: {{ quote . }}}}]
      {{- end }}
      topologySpreadConstraints:
      - maxSkew: 1
        topologyKey: kubernetes.io/hostname
        whenUnsatisfiable: ScheduleAnyway
        labelSelector:
          matchLabels: {{- include "sad.labels" "controller" | nindent 12 }}
      containers:
      - args:
        - run
        - --leader-elect
        - --listen=:8080
        - --log-format=json
        {{- if $webhooks }}
        - --webhook-listen=:8443
        {{- end }}
        {{- if .Values.teamOwnership.resources }}
        - --team-ownership
        {{- end }}
        {{- if .Values.authorizer.secretName }}
        - --authorizer=/tls
        {{- else if $files }}
        - --webhook-cert-dir=/tls
        {{- end }}
        {{- with .Values.authorizer.workspaceRoot }}
        - --workspace-root={{ . }}
        {{- end }}
        {{- range $name, $value := .Values.limits }}
        - --limit={{ $name }}={{ kindIs "string" $value | ternary $value (int64 $value) }}
        {{- end }}
        {{- range .Values.extraArgs }}
        - {{ quote . }}
        {{- end }}
        {{- if $files }}
        volumeMounts: [{name: tls, mountPath: /tls, readOnly: true}]
        {{- end }}
        {{- include "sad.container" . | nindent 8 }}
        ports:
        - {name: metrics, containerPort: 8080}
        {{- if $webhooks }}
        - {name: webhooks, containerPort: 8443}
        {{- end }}
        livenessProbe: {httpGet: {path: /healthz, port: metrics}, periodSeconds: 10, timeoutSeconds: 5}
        readinessProbe: {httpGet: {path: /readyz, port: metrics}, periodSeconds: 5, timeoutSeconds: 5}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: sad, namespace: sad-system, labels: {app.kubernetes.io/name: sad}}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "sad.labels" "controller" | nindent 6 }}
{{- if .Values.sweeper.enabled }}
---
apiVersion: batch/v1
kind: CronJob
metadata: {name: sad-sweeper, namespace: sad-system, labels: {app.kubernetes.io/name: sad}}
spec:
  schedule: {{ quote .Values.sweeper.schedule }}
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 60
  successfulJobsHistoryLimit: 3
  failedJobsHistoryLimit: 3
  jobTemplate:
    spec:
      activeDeadlineSeconds: 120
      backoffLimit: 0
      template:
        metadata:
          labels: {{- include "sad.labels" "sweeper" | nindent 12 }}
        spec:
          serviceAccountName: sad-sweeper
          restartPolicy: Never
          {{- include "sad.pod" . | nindent 10 }}
          containers:
          - args: [sweep]
            {{- include "sad.container" . | nindent 12 }}
{{- end }}
{{- if $webhooks }}
---
apiVersion: v1
kind: Service
metadata: {name: sad-webhook, namespace: sad-system, labels: {app.kubernetes.io/name: sad}}
spec:
  {{- with .Values.authorizer.clusterIP }}
  clusterIP: {{ quote . }}
  {{- end }}
  selector: {{- include "sad.labels" "controller" | nindent 4 }}
  ports: [{port: 443, targetPort: webhooks}]
{{- end }}
{{- if .Capabilities.APIVersions.Has "admissionregistration.k8s.io/v1/MutatingAdmissionPolicy" }}
---
{{ .Files.Get "files/creator.yaml" }}
{{- end }}
