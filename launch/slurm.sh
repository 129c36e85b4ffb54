#!/usr/bin/env bash
# Submits jsleep to Slurm. The job is requeued, and resumes, after pre-emption and at its time limit.
#
#   launch/slurm.sh [OPTION...] -- --experiment=NAME --data=FOLDER --workdir=DIR [FLAG...]
#
#   --nodes=N         nodes that share the folds of one run (1)
#   --gpus=[TYPE:]N   GPUs on each node; 0 for none (1)
#   --sweep           one array task for each run of a sweep, then a job that makes its table
#   --dry_run         print the sbatch commands and submit nothing
#
# Any other option goes to sbatch, such as --partition=gpu or --time=8:00:00. One that asks for CPUs, memory
# or GPUs in any way replaces the default of that kind: 8 CPUs, 32G and one GPU on each node.
# JSLEEP_PYTHON names the Python that has jsleep installed (python).
set -eo pipefail
here=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=launch/common.sh
source "$here/common.sh"
parse "$@"

nodes=1 gpus='' sweep=false passed_on=()
set -- "${options[@]}"
while (($#)); do
  option=$1
  shift
  # These letters take a value. Joined to it, -c 4 has one form below.
  if [[ $option == -[AaBbCcDdeFGiJLMmNnopqStwx] ]]; then
    [[ $1 == [!-]* ]] || fail "$option needs a value."
    option+=$1
    shift
  fi
  case $option in
    --nodes=*) nodes=${option#*=} ;;
    -N*[!0-9]*) passed_on+=("$option") ;; # A range, which replaces our --nodes by coming later.
    -N*) nodes=${option#-N} ;;
    --gpus=?*) gpus=${option#*=} ;;
    --sweep) sweep=true ;;
    --sweep=*) fail "$option is a flag of jsleep train: put it after the --, and a plain --sweep before." ;;
    --array* | -a*) fail "use --sweep, which sizes the array itself." ;;
    --nodes | --gpus | --gpus= | [!-]*) fail "write each option as --name=value, not '$option'." ;;
    *) passed_on+=("$option") ;;
  esac
done
require_count --nodes "$nodes" 1
[[ -z $gpus ]] || require_count --gpus "${gpus##*:}" 0

# sbatch refuses two ways of asking for one thing, even if one is an #SBATCH line. So these defaults are
# passed only when the user has not asked, by an option or by one of sbatch's variables.
default_cpus=--cpus-per-task=8 default_memory=--mem=32G default_gpus=--gpus-per-node=1
[[ -z $SBATCH_CPUS_PER_GPU ]] || default_cpus=''
[[ -z $SBATCH_MEM_PER_NODE$SBATCH_MEM_PER_CPU$SBATCH_MEM_PER_GPU ]] || default_memory=''
[[ -z $SBATCH_GPUS$SBATCH_GPUS_PER_NODE$SBATCH_GPUS_PER_SOCKET$SBATCH_GPUS_PER_TASK ]] || default_gpus=''
# Other generic resources, such as scratch space, leave the GPU in place.
names_a_gpu='^--(gres|tres-per-task)=(.*,)?(gres[/:])?(gpu|mps|shard)([:=,]|$)'
names_cpus='^--tres-per-task=(.*,)?cpu[:=]'
for option in "--gres=${SBATCH_GRES:-}" "--tres-per-task=$SBATCH_TRES_PER_TASK" "${passed_on[@]}"; do
  case $option in
    -c* | --cpus-per-* | --exclusive) default_cpus='' ;;
    --mem=* | --mem-per-*) default_memory='' ;;
    -G* | --gpus-per-*) default_gpus='' ;;
    --ntasks-per-node=1 | --tasks-per-node=1 | "--ntasks=$nodes" | "-n$nodes") ;;
    --ntasks-per-node=* | --tasks-per-node=* | --ntasks-per-gpu=* | --ntasks=* | -n*)
      fail "jsleep runs one process on each node, so leave out $option. Use --nodes, --gpus and --cpus-per-task."
      ;;
  esac
  if [[ $option =~ $names_a_gpu ]]; then default_gpus=''; fi
  if [[ $option =~ $names_cpus ]]; then default_cpus=''; fi
done
case ${gpus##*:} in
  '') ;;
  0) default_gpus='' ;;
  *) default_gpus=--gpus-per-node=$gpus ;;
esac

python=$(command -v "${JSLEEP_PYTHON:-python}") || fail "set JSLEEP_PYTHON to the Python that has jsleep."
job=("$here/slurm_job.sh" "$python" -m jsleep.main "${flags[@]}")
submit=(sbatch --parsable --nodes="$nodes")
for option in "$default_cpus" "$default_memory" "$default_gpus" "${passed_on[@]}"; do
  [[ -z $option ]] || submit+=("$option")
done

if ! $sweep; then
  run "${submit[@]}" "${job[@]}"
  exit
fi

runs=$("${job[@]:1}" --count_runs)
require_count "the number of runs" "$runs" 1
array=$(run "${submit[@]}" --array="0-$((runs - 1))" "${job[@]}")
printf '%s\n' "$array"
if $dry_run; then array=ARRAY_JOB_ID; fi
# --parsable prints ID or ID;CLUSTER. With every run finished, the plain command only makes the table.
run "${submit[@]}" --dependency="afterok:${array%%;*}" --kill-on-invalid-dep=yes "${job[@]}"
