"""Words in names, in the languages that agencies most often publish in. They only break ties."""

ORIGIN = (
    r"\b(orig\w*|from\w*|start\w*|pick ?up\w*|pu|pulocation|source|src|entry|entries|dep|depart\w*|"
    r"board\w*|begin\w*|rental|checkout|unlock|home|residence|von|fra|desde|salida|retiro|inicio|partenza|"
    r"herkomst|vertrek|quelle|lahto\w*)\b|^o\b|\bo$|대여|출발|승차|起|出[发發発]|乗車|откуда|отправ"
)
DESTINATION = (
    r"\b(dest\w*|to|tostation|end\w*|drop ?off\w*|do|dolocation|target|dst|exits?|arr|arriv\w*|alight\w*|"
    r"return|lock|work\w*|stoptime|ziel\w*|nach|til|hasta|llegada|arribo|fin|bestemming|aankomst)\b|^d\b|"
    r"\bd$|반납|도착|하차|[终終]|到[达達着]|降車|куда|прибыт|назнач"
)
SURE_END = r"\b(orig\w*|from|dest\w*|to)\b"  # these outrank the other words for an end
IDENTIFIER = r"\b(id|code|no|nr|number|num)\b|id$"
TRIP_ID = r"^(ride|trip|rental|journey|booking|record|order)? ?(id|uuid|number|key)$|^id \w*(viaje|trip)"
LONGITUDE = r"\b(lon|lng|long|x)\b|longitu\w*|经度|경도|経度"
LATITUDE = r"\b(lat|y)\b|latitu\w*|纬度|위도|緯度"
DEGREES = f"{LONGITUDE}|{LATITUDE}"
MEASURE = (
    r"\b(time|date|hour|year|month|day|delay|retard|duration|duree|distance|distancia|description|km|miles|"
    r"minutes|seconds|fare|price|revenue|seats|share|percent|pct|rate|age|speed)\b"
)
NOT_A_COUNT = rf"{MEASURE}|\b(id|code|no|nr|number)\b|id$"

COUNT = (
    r"count\b|rider|trips|flow|passenger|pax|volume|nombre|number (of|\w+s)\b|journeys|anzahl|antall?\b|"
    r"aantal|viajes|viagens|pasajeros|passageiros|passagers|voyageurs|passeggeri|fahrgaste|movements|"
    r"commuters|migrants|visitors|persons|^(n|num|total|value|valor|obs value|quantity)$|건수|인원|"
    r"人[数數]|客流|пассажир"
)
AVERAGE = r"\b(avg|average|mean|moyenne?|promedio|durchschnitt\w*)\b"
TRIP = r"\b(trip|ride|journey)\b"
PLAIN_COUNT = r"^(n |num |total |trip )?(count|trips|riders|ridership|flows?|n|viajes|obs value)$"
WAY_BACK = r"\b(from|in|inbound|backward|ba)\b"
PARTY = r"^(passenger|pax) ?count$"  # of one trip
UNIT = r"^(units?|measures?|indicator|tra meas|metric|variable|statistic)\b"
TOTAL = (
    r"(?i)_?t|(grand )?tot(al)?e?s?( .*)?|all( \w+s)?|sum|world|(ins)?gesamt|summe|tous|todos|[合总総][计計]"
)

TIME = (
    r"date|day|month|period|time|stamp|year|^ts?$|\bat$|fecha|datum|\bdata\b|tag|jour|semana|week|일시|"
    r"时间|日"
)
UNRELATED_DATE = (
    r"update|modif|print|created|load|extract|publish|birth|naissance|nacim|version|book|purchas|reserv|"
    r"\b(run|open|opening|install\w*)\b"
)
YEAR = r"\b(year|yr|ano|anio|anno|annee|jahr|jaar|ar|rok|vuosi)\b|年|연도|год"
QUARTER = r"\b(quarter|qtr|q|trimestre|quartal|kwartaal)\b"
MONTH = r"\b(month|mon|mm|mes|mese|mois|monat|maand|maned)\b|月|월|месяц"
WEEK = r"\b(week|wk|semana|semaine|woche|kw)\b"
DAY = r"\b(day|dd|dia|giorno|jour|tag|dag)\b|dayof ?month|日$|день"
WEEKDAY = r"week|seman|semaine|woche|type|year"
HOUR = r"hour|time|heure|hora|stunde|zeit|periodo|^hr?$|^hh$|uur|^ora$|시간|[时時]|час"
MINUTE = r"^min(ute|uto)?$"
DURATION = r"travel|air|trip|elapsed|wait|duration"
SECONDS = r"\b(s|secs?|seconds|sekunden|segundos)\b"
TRIP_LENGTH = (
    r"duration|duree|dauer|duracion|^(trip |ride |travel )?(seconds|secs?)$|^(trip|ride|travel) time"
)
NOT_SECONDS = r"\b(ms|millis\w*|min\w*|hours?|wait\w*|delay)\b"
