# acnsd does not start until this file has settings. Write them with one of:
#
#   acnsd init > /etc/acns/router.yaml
#   acnsd init --from /etc/config/sqm > /etc/acns/router.yaml
#
# Then run "acnsd check" and "service acnsd start".
