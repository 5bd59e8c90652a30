version: 1
description: chime-2021-03 with the paper's two auxiliary clippers against RFI storms
extends: chime-2021-03
append: [auxiliary]  # at the end of the subpipeline
