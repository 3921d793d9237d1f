#!/bin/sh
# Makes a sample and a night of frames in the folder given, and streams the sample through a few stages.
set -eu
examples=$(cd "$(dirname "$0")" && pwd)
mkdir -p "$1"
cd "$1"
show() { printf '\n$ %s\n' "$1"; sh -c "$1"; }

python "$examples/make_sample.py" sample.fits.gz
[ -d raw ] || python "$examples/make_night.py" raw
show "fitsstream info sample.fits.gz"
show "cat sample.fits.gz | fitsstream pipe - out.fits --overwrite \\
    select EVENTS where 'ENERGY > 500' compute --unit keV KEV=ENERGY/1000 set OBSERVER=Leavitt checksum"
show "fitsstream show --rows 1:5 out.fits"
show "fitsstream stats out.fits"
show "fitsstream header -k EXTNAME -k OBSERVER -k '*SUM' out.fits"
