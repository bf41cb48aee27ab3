#!/usr/bin/env bash
# The recipe of the shipped priors: train_priors.sh SOURCE FOLDER [auto|infusion] [key=value...]
# SOURCE is as for gather_images.py. The same command continues an interrupted training.
set -euo pipefail
scripts=$(dirname "$0") source=$1 folder=$2 which=${3:-auto}
shift $(($# < 3 ? $# : 3))
[ -d "$folder/images" ] || {
    python "$scripts/gather_images.py" "$source" "$folder/gathering"
    mv "$folder/gathering" "$folder/images"
}
common=(dataset=images "dataset.path=$folder/images" "training.test_path=$scripts/../mrirecon/assets/colin27.nii.gz"
    dataset.slices=middle training.minutes=null "output=$folder/$which")
if [ "$which" = auto ]; then
    mrirecon method=auto_prior "${common[@]}" method.start_path=heads training.steps=11000 training.learning_rate=8e-4 \
        training.validations=5 training.validation_slices=48 "$@"
else
    mrirecon method=diffusion_prior "${common[@]}" dataset.phase=true training.steps=18000 training.validation_slices=8 "$@"
fi
python "$scripts/pack_prior.py" "$folder/$which" "$folder/$which.pt"
