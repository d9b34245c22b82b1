// Built for AVX-512; setup.py has the flags.
#include "exports.h"
