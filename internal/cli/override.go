package cli

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"github.com/spf13/viper"

	"acns/config"
)

const envPrefix = "ACNS"

// overrides are acnsd's settings from outside its file. A flag goes before a
// variable, and an empty variable counts as unset.
type overrides struct {
	flags    *pflag.FlagSet
	settings *viper.Viper
}

func newOverrides() overrides {
	o := overrides{pflag.NewFlagSet("", pflag.ContinueOnError), viper.New()}
	o.flags.String("interface", "", "`name` of the interface that faces the slow link; with it, no file is needed")
	o.flags.String("rate", "", "`rate` to shape what leaves it to, auto or off (default: the file's, or else auto)")
	o.flags.String("download", "", "`rate` to shape what arrives on it to, auto or off (default: the file's, or else auto)")
	o.flags.String("web", "", "`address` of the live page, such as 127.0.0.1:8080")
	o.settings.SetEnvPrefix(envPrefix)
	o.settings.AutomaticEnv()
	cobra.CheckErr(o.settings.BindPFlags(o.flags))
	return o
}

func (o overrides) list() (all []config.Override) {
	for _, key := range config.OverrideKeys() {
		if !o.settings.IsSet(key) {
			continue
		}
		source := envPrefix + "_" + strings.ToUpper(key)
		if o.flags.Changed(key) {
			source = "--" + key
		}
		all = append(all, config.Override{Key: key, Text: o.settings.GetString(key), Source: source})
	}
	return all
}

// load reads the file at path, which may be empty, and overrides it.
func (o overrides) load(path string) (config.Router, error) {
	return config.LoadRouterWith(path, o.list()...)
}

// suffice reports whether acnsd is told enough to run without a file.
func (o overrides) suffice() bool {
	return slices.ContainsFunc([]string{"interface", "rate", "download"}, o.settings.IsSet)
}

// control returns the path of the control socket where no file gives it.
func (o overrides) control() string {
	if o.settings.IsSet("control") {
		return o.settings.GetString("control")
	}
	return config.DefaultRouter().Control
}
