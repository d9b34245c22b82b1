// Built for any processor; setup.py has the flags.
#include "exports.h"
