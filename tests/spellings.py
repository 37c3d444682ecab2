"""Ways in which people store a time."""

import pandas as pd

FORMATS = [
    *["%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d %b %Y %H:%M", "%-m/%-d/%y %-H:%M", "%d.%m.%Y %H:%M:%S"],
    *["%d-%m-%Y %H:%M", "%-d.%-m.%Y %-H.%M", "%Y.%m.%d %H:%M", "%Y/%-m/%-d %-H:%M", "%d/%m/%Y, %H:%M:%S"],
    *["%d/%b/%Y:%H:%M:%S +0100", "[%d/%b/%Y:%H:%M:%S -0500]", "%a, %d %b %Y %H:%M:%S GMT", "%a %b %e %H:%M:%S %Y"],
    *["%a %b %d %H:%M:%S +0000 %Y", "%a %b %d %H:%M:%S CET %Y", "%A, %B %-d, %Y at %-I:%M %p", "%b %-d %Y %-I:%M%p"],
    *["%B %-dth, %Y %-I:%M\u202f%p", "%d-%b-%y %I.%M.%S.%f %p", "%d%b%Y:%H:%M:%S", "%d.%m.%Y %H:%M:%S,%f"],
    *["%Y%m%dT%H%M%SZ", "%Y%m%d %H%M%S", "%Y%m%d_%H%M", "%Y-%m-%d %I:%M %p", "%Y-%m-%d %H:%M:%S,%f", "%H:%M %d/%m/%Y"],
    *["%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)", "%Y年%m月%d日 %H:%M", "%d/%m/%Y %Hh%M"],
]


def seconds_of(times):
    return (times - pd.Timestamp(0)) // pd.Timedelta("1s")


SPELLINGS = {each: lambda ts, each=each: ts.dt.strftime(each) for each in FORMATS} | {
    "Excel": lambda ts: (seconds_of(ts) / 86_400 + 25_569).round(8),
    "Julian": lambda ts: seconds_of(ts) / 86_400 + 2_440_587.5,
    "ticks": lambda ts: seconds_of(ts) * 10**7 + 621_355_968 * 10**9,
    "file times": lambda ts: seconds_of(ts) * 10**7 + 116_444_736 * 10**9,
    "packed": lambda ts: ts.dt.strftime("%Y%m%d%H%M").astype(int),
}
