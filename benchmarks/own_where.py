"""The filter of the benchmarks, as a user would write it."""

import fitsstream as fs


@fs.hdu_stage
def hard(hdu):
    if "ENERGY" not in hdu.columns:
        raise fs.MisfitError("it needs a column ENERGY")
    kept = (batch[(batch["ENERGY"] > 5000) & (batch["GRADE"] < 4)] for batch in hdu.batches())
    yield fs.Table(kept, header=hdu.header)
