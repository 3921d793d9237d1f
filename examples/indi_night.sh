#!/usr/bin/env bash
# A night with INDI's CCD simulator: indi_night.sh FOLDER [FRAMES]
#
# FRAMES plain frames are taken, the server is restarted, and as many compressed ones follow. One
# run of fitsstream files them all by their type. Needs Debian's indi-bin and iproute2.
set -euo pipefail
folder=$1 frames=${2:-2} camera='CCD Simulator'

# The server listens on every address, so the night has a network of its own, with only loopback.
if [ "${3:-}" != --inside ]; then
  exec unshare --net $([ "$(id -u)" = 0 ] || echo --map-root-user) bash "$0" "$folder" "$frames" --inside
fi
PATH=$PATH:/usr/sbin ip link set lo up
scratch=$(mktemp -d)
trap 'kill $(jobs -p) 2>/dev/null || true; wait; rm -rf "$scratch"' EXIT

wait_for() {
  for _ in $(seq 1200); do "$@" && return; sleep 0.05; done
  echo "waited in vain for: $*" >&2
  return 1
}
set_camera() { indi_setprop -t 30 "$camera.$1"; }
is_connected() { [ -n "$(ss -Htn state established dport = :7624)" ]; }
has_frames() { [ "$(find "$folder" -name '[0-9]*.fits' | wc -l)" -ge "$1" ]; }

start_server() {
  HOME=$scratch indiserver -p 7624 -u "$scratch/socket" indi_simulator_ccd 2>>"$scratch/log" &
  server=$!
  wait_for is_connected
  set_camera CONNECTION.CONNECT=On
}

expose() {
  for _ in $(seq "$frames"); do
    set_camera CCD_EXPOSURE.CCD_EXPOSURE_VALUE=0.05
    wait_for has_frames $((++taken))
  done
}

mkdir -p "$folder"
taken=$(find "$folder" -name '[0-9]*.fits' | wc -l)

fitsstream pipe "indi://localhost:7624/$camera" "$folder" --name '{FRAME}/{name}.fits' checksum &
ingest=$!

start_server
set_camera CCD_FRAME_TYPE.FRAME_DARK=On
expose

kill "$server"
wait "$server" || true
start_server
set_camera CCD_FRAME_TYPE.FRAME_FLAT=On
set_camera CCD_COMPRESSION.INDI_ENABLED=On
expose

kill "$ingest" # which finishes the frame in hand
wait "$ingest"
find "$folder" -name '*.fits' | sort
