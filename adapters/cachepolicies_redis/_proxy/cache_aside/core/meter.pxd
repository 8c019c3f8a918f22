# This file only has the module compiled, as every miss and fill runs it. Its classes need no C types.
