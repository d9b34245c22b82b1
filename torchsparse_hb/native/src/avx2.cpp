// Built for AVX2 and FMA; setup.py has the flags.
#include "exports.h"
