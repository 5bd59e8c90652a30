"""The classes of rf_pipelines that change the data in ways that rfireplay does not replay."""

# Each with what to do in its place.
RF_UNSUPPORTED = {
    "mask_expander": "remove it, or use grow_mask, which is similar but not the same",
    "pipeline_fork": "remove it, with the steps that read its copy",
    "mask_filler": "remove it, and use --search chime-l1, which fills the mask as L1 does",
    "noise_filler": "remove it, and make noise with `rfireplay simulate`",
    "adversarial_masker": "remove it, or write it as a transform of your own",
    "frb_injector_transform": "remove it, and add bursts with --inject",
    "intensity_injector": "remove it, and add bursts with --inject",
}


def unsupported(rf_class: str) -> str:
    return f"{rf_class} is a class of rf_pipelines that is unsupported here; {RF_UNSUPPORTED[rf_class]}"
