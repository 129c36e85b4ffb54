# shellcheck shell=bash
# What the launchers share. Each is called as: LAUNCHER [its own options] -- [flags of jsleep train]

dry_run=false
options=()
flags=()

fail() {
  printf 'Error: %s\n' "$*" >&2
  exit 2
}

# Fills `options`, `flags` and `dry_run`. --help prints the comment at the head of the launcher.
parse() {
  while (($#)) && [[ $1 != -- ]]; do
    case $1 in
      -h | --help)
        sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0"
        exit 0
        ;;
      --dry_run | --dry-run) dry_run=true ;;
      *) options+=("$1") ;;
    esac
    shift
  done
  (($# > 1)) || fail "put the flags of jsleep train after --, as in: $0 -- --experiment=nightnet --workdir=DIR"
  flags=("${@:2}")
  local word needed
  # The flag parser takes one hyphen or two.
  for word in "${options[@]}" "${flags[@]}"; do
    case ${word/#--/-} in
      -overwrite=[Ff0]*) ;;
      -overwrite | -overwrite=*)
        fail "a batch job cannot take --overwrite: each restart would throw its progress away." \
          "Delete the workdir first, or name a new one."
        ;;
    esac
  done
  for needed in experiment workdir; do
    [[ -n $(flag_value "$needed") ]] || fail "a batch job needs --$needed=... after the --."
  done
}

# Prints the value of one of the flags of jsleep train, given as --name=value or --name value.
flag_value() {
  local word previous='' value=''
  for word in "${flags[@]}"; do
    if [[ $word == "--$1="* ]]; then value=${word#*=}; fi
    if [[ $previous == "--$1" ]]; then value=$word; fi
    previous=$word
  done
  printf '%s' "$value"
}

require_count() {
  [[ $2 =~ ^(0|[1-9][0-9]*)$ ]] && (($2 >= $3)) && return
  fail "$1 must be a whole number, $3 or more, not '$2'."
}

# Prints its arguments as one line that any POSIX shell splits back into the same words.
quoted() {
  local word line='' apostrophe="'" escaped="'\\''"
  for word in "$@"; do
    [[ $word =~ ^[A-Za-z0-9_./:,=@%+-]+$ ]] || word="'${word//$apostrophe/"$escaped"}'"
    line+=" $word"
  done
  printf '%s\n' "${line# }"
}

# Runs a command, or in a dry run prints it.
run() {
  if $dry_run; then
    quoted "$@"
  else
    command -v "$1" >/dev/null || fail "$1 is not on the PATH. Add --dry_run to see what would be run."
    "$@"
  fi
}
