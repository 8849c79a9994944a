"""The flag that a refusal names does mend it."""

import re

import pytest


@pytest.mark.parametrize(
    ("text", "last"),
    [
        (b"Month,Sales\n1-11,5\n1-12,6\n2-01,4", 3),
        (b"sku,W1,W2,W3,Scaled 1,Scaled 2,Scaled 3\na,5,6,4,0.8,1,0.6", 4),
    ],
)
def test_a_forecast_and_an_update_with_the_flag(jaxew, text, last):
    flag = re.search(r"--\w+ '.*?'", jaxew("fit - GIVEN", text).err)[0]
    assert jaxew(f"forecast - GIVEN --horizon 1 {flag}", text).frame["ds"].tolist() == [last]
    jaxew(f"fit - GIVEN --save old {flag}", text)
    later = text.replace(b"W1,W2,W3", b"W4,W5,W6")
    assert jaxew(f"update old - --save new {flag}", later).frame["nobs"].tolist() == [6]
