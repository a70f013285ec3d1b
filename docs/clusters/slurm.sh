#!/usr/bin/env bash
# Runs one study on a Slurm allocation. With smud-ray's environment activated:
#
#   sbatch docs/clusters/slurm.sh study.toml --out run
#
# If the time runs out, the same command continues the run.
#SBATCH --job-name=smud
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --exclusive
# All of each node's memory. --exclusive grants the CPUs, but only the site's default of memory.
#SBATCH --mem=0
#SBATCH --time=12:00:00
set -euo pipefail

# Other users can reach these machines, so Ray takes orders only with this job's token.
RAY_AUTH_TOKEN=$(python -c "import secrets; print(secrets.token_hex(32))")
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0

# Ray's sockets lie in its temporary folder, and a socket's path has about 100 bytes at most.
scratch=${RAY_TMPDIR:-${TMPDIR:-/tmp}}
((${#scratch} <= 35)) || export RAY_TMPDIR=/tmp

JOIN_SECONDS=${JOIN_SECONDS:-300}
here=$SLURMD_NODENAME
others=()
for node in $(scontrol show hostnames "$SLURM_JOB_NODELIST"); do
    [[ $node == "$here" ]] || others+=("$node")
done

fail() { echo "$*" >&2; exit 1; }
on() { srun --nodes=1 --ntasks=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" --nodelist="$1" "${@:2}"; }
first_real() { grep -oE '\b[0-9]+(\.[0-9]+){3}\b' | grep -vE '^(127|169\.254)\.' | sed -n 1p; }

# Debian and Ubuntu give a machine's own name the address 127.0.1.1, which no other can reach. Then
# another node is asked for the name, and lastly the machine for its own addresses.
address_of() {
    local found
    found=$(getent ahostsv4 "$1" | first_real) || true
    if [[ -z $found && $1 == "$here" && ${others[0]:-} ]]; then
        found=$(on "${others[0]}" getent ahostsv4 "$1" | first_real) || true
    fi
    [[ $found ]] || found=$(on "$1" hostname -I | first_real) || true
    [[ $found ]] || fail "$1 has no IPv4 address that other nodes can reach."
    echo "$found"
}

# Ray would count all of a machine's CPUs, also those that Slurm has not given us.
start_on() {
    on "$1" ray start --block --num-cpus="$SLURM_CPUS_PER_TASK" --node-name="$1" \
        --node-ip-address="${addresses[$1]}" "${@:2}" &
    steps[$1]=$!
}

# Repeats a command until it succeeds. An srun that has ended will never bring its node.
wait_for() {
    local deadline=$((SECONDS + JOIN_SECONDS)) node
    until "${@:2}"; do
        for node in "${!steps[@]}"; do
            kill -0 "${steps[$node]}" 2>/dev/null || fail "Ray has ended on $node; see above."
        done
        ((SECONDS < deadline)) || fail "Waited $JOIN_SECONDS s for $1${missing:+: $missing}."
        sleep 2
    done
}

head_is_up() { ray health-check --address="$head" 2>/dev/null; }

all_have_joined() {
    missing=$(timeout 120 python - "$head" "$here" "${others[@]}" <<'END'
import sys, ray
ray.init(sys.argv[1], logging_level="error", log_to_driver=False)
print(*sorted(set(sys.argv[2:]) - {node["NodeName"] for node in ray.nodes() if node["Alive"]}))
END
    ) && [[ -z $missing ]]
}

declare -A addresses steps
for node in "$here" "${others[@]}"; do addresses[$node]=$(address_of "$node"); done
head=${addresses[$here]}:6379

# Slurm ends Ray on all nodes when this script ends.
start_on "$here" --head --port=6379 --include-dashboard=false
wait_for "Ray's head on $here" head_is_up
for node in "${others[@]}"; do start_on "$node" --address="$head"; done
wait_for "nodes to join" all_have_joined
echo "All ${#steps[@]} nodes have joined." >&2
smud run "$@" --address "$head"
