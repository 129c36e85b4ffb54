#!/usr/bin/env bash
# Runs jsleep on a Cloud TPU VM or pod that already exists. Run it again to resume.
# It goes through the Cloud TPU API, which serves v2 to v6e, and not TPU7x or later.
#
#   launch/tpu.sh --tpu=NAME --zone=ZONE [OPTION...] -- --experiment=NAME --workdir=DIR [FLAG...]
#
#   --pod        run on every host of a pod; the workdir must then be gs://BUCKET/...
#   --install    first copy this checkout's last commit to ~/jsleep on each host, and install it
#   --python=V   the version of Python that --install uses (3.12)
#   --detach     return at once; the output goes to ~/jsleep/job.log on each host
#   --dry_run    print the gcloud commands and run nothing
#
# Any other option goes to gcloud, such as --project=ID. Paths in the flags are paths on the TPU's hosts.
set -eo pipefail
here=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=launch/common.sh
source "$here/common.sh"
parse "$@"

tpu='' python=3.12 pod=false install=false detach=false where=()
for option in "${options[@]}"; do
  case $option in
    --tpu=*) tpu=${option#*=} ;;
    --python=*) python=${option#*=} ;;
    --pod) pod=true ;;
    --install) install=true ;;
    --detach) detach=true ;;
    [!-]*) fail "write each option as --name=value, not '$option'." ;;
    *) where+=("$option") ;;
  esac
done
[[ $tpu =~ ^[a-z][a-z0-9-]*$ ]] || fail "name the TPU with --tpu=NAME."
if $pod; then
  [[ $(flag_value workdir) == gs://* ]] || fail "the hosts of a pod share no disk: use --workdir=gs://BUCKET/RUN."
  where+=(--worker=all)
  flags+=(--coordinator=auto)
fi

on_hosts() {
  run gcloud compute tpus tpu-vm ssh "$tpu" "${where[@]}" --command="$1"
}

if $install; then
  scratch=$(mktemp -d)
  trap 'rm -r "$scratch"' EXIT
  run git -C "$here/.." archive --output="$scratch/jsleep.tar" HEAD
  run gcloud compute tpus tpu-vm scp "$scratch/jsleep.tar" "$tpu:jsleep.tar" "${where[@]}"
  # uv fetches a Python that is new enough, which the TPU images may lack. Run as a module, it installs
  # into the Python that ran it unless it is told another.
  on_hosts "mkdir -p jsleep && tar -xf jsleep.tar -C jsleep && cd jsleep && python3 -m pip install --user uv &&
python3 -m uv venv --allow-existing $(quoted --python="$python") .venv &&
python3 -m uv pip install --python=.venv/bin/python -e '.[tpu]'"
fi

job=$(quoted .venv/bin/python -u -m jsleep.main "${flags[@]}")
# gcloud sends the command again when its connection drops, so each host notes the launch that it has begun.
launch=$(date +%s)-$$
if $detach; then
  again='exit 0'
  start="{ nohup $job </dev/null >>job.log 2>&1 & }"
else
  again="echo 'The connection dropped. Once the job has ended, run this again to resume it.' >&2; exit 1"
  start="exec $job"
fi
on_hosts "cd jsleep && if grep -qsx $launch job.id; then $again; fi && echo $launch >job.id && $start"
