# One gateway on each node that is labelled mbsrelay/receiver=true. See docs/deploy.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: mbsrelay
data:
  mbsrelay.toml: |
    state_dir = "/var/lib/mbsrelay"
    # If the secret has one:
    # keys_file = "keys.toml"

    [http]
    listen = "0.0.0.0:9470"
    token_file = "token"

    [receive]
    interface = "wwan0"

    [[bearer]]
    id = "a1b2c300f110"
    general_purpose = "239.77.0.1:46100"

    [[group]]
    id = "*"
    sinks = [{ media = "127.0.0.1:20000-20998", floor = "127.0.0.1:20001-20999", port_step = 2 }]
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: mbsrelay
  labels:
    app.kubernetes.io/name: mbsrelay
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: mbsrelay
  template:
    metadata:
      labels:
        app.kubernetes.io/name: mbsrelay
    spec:
      nodeSelector:
        mbsrelay/receiver: "true"
      # Multicast from the modem does not reach a pod's own network.
      hostNetwork: true
      automountServiceAccountToken: false
      containers:
        - name: mbsrelay
          image: mbsrelay:0.1.0
          ports:
            - { name: http, containerPort: 9470 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 3
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 3
          # No limit on CPU: throttling would delay speech.
          resources:
            requests: { cpu: 100m, memory: 64Mi }
            limits: { memory: 512Mi }
          securityContext:
            # Kubernetes gives added capabilities only to user 0.
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile: { type: RuntimeDefault }
            capabilities:
              drop: [ALL]
              add: [BPF, NET_ADMIN, PERFMON, NET_RAW]
          volumeMounts:
            - { name: config, mountPath: /etc/mbsrelay, readOnly: true }
            - { name: state, mountPath: /var/lib/mbsrelay }
      volumes:
        - name: config
          projected:
            # A keys file that everybody can read is refused.
            defaultMode: 0400
            sources:
              - configMap: { name: mbsrelay }
              - secret: { name: mbsrelay }
        - name: state
          hostPath: { path: /var/lib/mbsrelay, type: DirectoryOrCreate }
