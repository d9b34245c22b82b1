// This is the build for any processor. Its flags are in native/recipe.py.
#include "exports.h"
