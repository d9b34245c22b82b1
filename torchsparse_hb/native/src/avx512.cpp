// This is the build for AVX-512. Its flags are in native/recipe.py.
#include "exports.h"
