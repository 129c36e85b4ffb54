#!/usr/bin/env bash
# Runs jsleep as a Kubernetes Job. A pod that is evicted saves, and its replacement resumes.
#
#   launch/kubernetes.sh --image=IMAGE --claim=NAME [OPTION...] -- --experiment=NAME --workdir=/mnt/DIR [FLAG...]
#
#   --image=IMAGE   built from launch/Dockerfile
#   --claim=NAME    a PersistentVolumeClaim, mounted at /mnt, for the data, the workdir and the cache
#   --name=NAME     of the Job (jsleep)
#   --nodes=N       pods that share the folds; above 1 the claim must be ReadWriteMany (1)
#   --gpus=N        GPUs of each pod (1)
#   --memory=SIZE   of each pod (32Gi)
#   --dry_run       print the manifest and apply nothing
#
# Any other option goes to kubectl, such as --namespace=sleep.
set -eo pipefail
# shellcheck source=launch/common.sh
source "$(dirname "$0")/common.sh"
parse "$@"

image='' claim='' name=jsleep nodes=1 gpus=1 memory=32Gi passed_on=()
for option in "${options[@]}"; do
  case $option in
    --image=*) image=${option#*=} ;;
    --claim=*) claim=${option#*=} ;;
    --name=*) name=${option#*=} ;;
    --nodes=*) nodes=${option#*=} ;;
    --gpus=*) gpus=${option#*=} ;;
    --memory=*) memory=${option#*=} ;;
    [!-]*) fail "write each option as --name=value, not '$option'." ;;
    *) passed_on+=("$option") ;;
  esac
done
[[ $image =~ ^[A-Za-z0-9_./:@-]+$ ]] || fail "name the image with --image=IMAGE."
[[ $claim =~ ^[a-z0-9.-]+$ ]] || fail "name a PersistentVolumeClaim with --claim=NAME."
[[ $name =~ ^[a-z]([a-z0-9-]{0,50}[a-z0-9])?$ ]] || fail "--name takes lower-case letters, digits and hyphens."
[[ $memory =~ ^[0-9.]+[MGT]i?$ ]] || fail "--memory is a size such as 32Gi."
require_count --nodes "$nodes" 1
require_count --gpus "$gpus" 0
case $(flag_value workdir) in
  /mnt/* | *://*) ;;
  *) fail "a pod's own disk is lost with it: put --workdir under /mnt/." ;;
esac

# Each flag as a quoted YAML string, with $ doubled because Kubernetes expands $(NAME).
arguments() {
  local flag
  for flag in "${flags[@]}"; do
    [[ $flag != *[[:cntrl:]]* ]] || fail "a flag holds a line break or another control character."
    printf '%s\n' "$flag" | sed -e "s/'/''/g" -e 's/\$/$$/g' -e "s/.*/            - '&'/"
  done
  if ((nodes > 1)); then
    printf "            - '%s'\n" "--coordinator=$name-0.$name:8476" "--num_processes=$nodes" "--process_id=\$(RANK)"
  fi
}
args=$(arguments)

# Older schemas require the `status` and the empty `onPodConditions`.
manifest() {
  # The headless Service gives the first pod a name that the others can reach.
  ((nodes == 1)) || cat <<EOF
apiVersion: v1
kind: Service
metadata: {name: "$name"}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {job-name: "$name"}
---
EOF
  cat <<EOF
apiVersion: batch/v1
kind: Job
metadata: {name: "$name"}
spec:
  completionMode: Indexed
  completions: $nodes
  parallelism: $nodes
  backoffLimit: $((3 * nodes))
  podFailurePolicy:
    rules:
      - {action: Ignore, onPodConditions: [{type: DisruptionTarget, status: "True"}]}
      - {action: Ignore, onExitCodes: {operator: In, values: [143]}, onPodConditions: []}
  template:
    spec:
      restartPolicy: Never
      subdomain: "$name"
      # So that Python is not process 1, and SIGTERM ends it even while it waits for the other pods.
      shareProcessNamespace: true
      terminationGracePeriodSeconds: 180
      securityContext: {fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch}
      volumes:
        - {name: work, persistentVolumeClaim: {claimName: "$claim"}}
        - {name: shared-memory, emptyDir: {medium: Memory}}
      containers:
        - name: jsleep
          image: "$image"
          args:
$args
          env:
            - {name: JSLEEP_CACHE, value: /mnt/jsleep-cache}
            - name: RANK
              valueFrom:
                fieldRef:
                  fieldPath: metadata.annotations['batch.kubernetes.io/job-completion-index']
          resources:
            requests: {cpu: 4}
            limits: {memory: $memory, nvidia.com/gpu: $gpus}
          volumeMounts:
            - {name: work, mountPath: /mnt}
            - {name: shared-memory, mountPath: /dev/shm}
EOF
}

if $dry_run; then manifest; else manifest | run kubectl apply "${passed_on[@]}" -f -; fi
