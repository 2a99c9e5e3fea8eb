from manual import api, configuration

for module in (api, configuration):
    module.PATH.write_text(module.page())
