#!/bin/bash
# Runs a deck, and goes back into the queue until it is complete.
#
#     sbatch single.sbatch DECK [OPTIONS OF rfbm-hpc run]
#
#SBATCH --job-name=rfbm
#SBATCH --ntasks=32
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append

# The job has the environment that sbatch had. Load any other modules here.
folder=.
python=python3
# The launcher must match the MPI library: srun --mpi=pmi2 for MPICH, mpirun for Open MPI.
launcher=(srun --mpi=pmi2)
arguments=("$@")

for word in "${arguments[@]}"; do
    [[ $word != --fresh ]] || { echo "error: with --fresh every requeue would start again" >&2; exit 2; }
done
cd -- "$folder" || exit 1

# SIGUSR1 asks for a checkpoint and a stop. A launcher that is a shell script with no trap, such
# as Intel's mpirun, would die of it, so its children get the signal instead.
send_usr1() {
    if [[ $(readlink "/proc/$1/exe") == *sh ]] && ! grep -q '^SigCgt:.*[2367abef]..$' "/proc/$1/status"; then
        for child in $(<"/proc/$1/task/$1/children"); do send_usr1 "$child"; done
    else
        kill -USR1 "$1"
    fi
}
signalled=
trap 'signalled=1 interrupted=1; [[ ! $! ]] || send_usr1 $!' USR1

# srun must not kill ranks that are about to exit, which would hide status 75, nor wait for ever.
export SLURM_KILL_BAD_EXIT=0 SLURM_WAIT=60
"${launcher[@]}" "$python" -m rfbm_hpc run "${arguments[@]}" &
until interrupted=; wait $!; status=$?; [[ ! $interrupted ]]; do :; done

# The signal kills a launcher or a Python that is too new to have a handler. Nothing is lost then.
if [[ $signalled ]] && ((status > 2)); then
    status=75
fi

# Status 75 means stopped early with a good checkpoint. A job that failed is not requeued.
if ((status == 75)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
