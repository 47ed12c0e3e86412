#!/usr/bin/env bash
# A parameter sweep: one run folder and one table for each value of a key.
#
#     configs/batch/sweep.sh SPEC KEY VALUE...
#     configs/batch/sweep.sh rice-mele.toml model.hz 0.05 0.1 0.2
#
# Repeat it after an interruption: finished work is not done again.
set -euo pipefail

spec=$1 key=$2
shift 2
for value in "$@"; do
    out="runs/$(basename "$spec" .toml)-$key=$value"
    nrf run "$spec" --set "$key=$value" --out "$out"
    nrf export "$out" --csv "$out/chi.csv"
done
