version: 1
description: No transform. Only missing samples are masked
steps: []
