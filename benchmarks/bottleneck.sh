#!/usr/bin/env bash
# The experiment of docs/testbed.md: streams of one mean through one bottleneck.
# It makes three network namespaces, so it needs root, and removes them when it ends.
set -euo pipefail
read -ra lrdstream <<<"${LRDSTREAM:-lrdstream}"
read -ra flags <<<"${FLAGS:-}"
near=near$$ router=router$$ far=far$$ log=$(mktemp)
trap 'jobs -p | xargs -r kill; rm "$log"; for host in $near $router $far; do ip netns del $host; done' EXIT

for host in $near $router $far; do ip netns add $host; done
ip -n $router link add left type veth peer name eth0 netns $near
ip -n $router link add right type veth peer name eth0 netns $far
ip -n $router link add br0 up type bridge
for port in left right; do ip -n $router link set $port master br0 up; done
ip -n $near addr add 198.18.0.1/24 dev eth0
ip -n $far addr add 198.18.0.2/24 dev eth0
for host in $near $far; do ip -n $host link set eth0 up; done
# 10 Mbit/s with room for 50 packets.
tc -n $router qdisc add dev right root tbf rate 10mbit burst 5000 limit 62100

models=("poisson")
for hurst in ${HURSTS:-0.6 0.9}; do
    for burstiness in ${BURSTINESSES:-0.15 0.34}; do models+=("onoff --hurst $hurst --burstiness $burstiness"); done
done
for model in "${models[@]}"; do
    echo "== $model"
    ip netns exec $far "${lrdstream[@]}" receive udp://198.18.0.2:5001 "${flags[@]}" >"$log" 2>&1 &
    until grep -q listening "$log"; do kill -0 $!; sleep 0.1; done
    # shellcheck disable=SC2086
    ip netns exec $near "${lrdstream[@]}" send udp://198.18.0.2:5001 --model $model \
        --rate 8Mbit/s --exact-rate --duration "${DURATION:-60s}" --seed 1 | sed -n '/: sent/,$p' >&2
    sleep 1
    kill $!
    wait $!
    if [ ${#flags[@]} -eq 0 ]; then sed -n '/: received/,$p' "$log"; else tail -n 1 "$log"; fi
    : >"$log"
done
