// This is the build for AVX2 and FMA. Its flags are in native/recipe.py.
#include "exports.h"
