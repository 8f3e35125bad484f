import os

# The suite runs a process on each core, and BLAS threads on top of that only slow it.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Keras picks its back end when it is first imported.
os.environ.setdefault("KERAS_BACKEND", "torch")
