"""The spectral response of the surveys that are known by their headers, which do not give it themselves."""

import re

CGPS_KMS = 1.319
"""Its channels are 0.824 km/s apart."""


def survey_resolution_kms(header_text: str) -> float | None:
    """The FWHM of the response, if the header names a survey whose response is known.

    >>> survey_resolution_kms("ADC_ARCH= 'CGPS    '"), survey_resolution_kms("OBJECT  = 'Not the CGPS'")
    (1.319, None)
    """
    return (
        CGPS_KMS if re.search(r"^(ADC_ARCH|ORIGIN  )= *'[^']*CGPS", header_text, re.MULTILINE | re.IGNORECASE) else None
    )
