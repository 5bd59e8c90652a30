version: 1
description: paper with its two auxiliary clippers against RFI storms
extends: paper
append: [auxiliary]  # at the end of the subpipeline
