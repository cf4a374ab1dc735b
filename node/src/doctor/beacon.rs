//! The beacon node.

use parp_core::internals::beacon::Settings;
use parp_core::internals::network::Heads;
use parp_host::Exit;
use parp_net::runtime::now_secs;

use super::{Finding, Subject};
use crate::software::{Need, Software};
use crate::status::health::stale_updates;
use crate::{BackendError, BeaconApi, BeaconError, Config, Error};

pub(super) async fn examine(config: &Config) -> Option<Finding> {
    Some(match (&config.network.heads, &config.beacon) {
        (Heads::StakeQuorum(_), None) => return None,
        (Heads::StakeQuorum(_), Some(_)) => Subject::Beacon.fault(Exit::Input, Error::NeedlessBeacon),
        (Heads::Beacon(_), None) => {
            Subject::Beacon.warning("there is no --beacon-url, so the node depends on other nodes for its heads")
        }
        (Heads::Beacon(settings), Some(api)) => try_routes(settings, api).await.unwrap_or_else(|fault| fault),
    })
}

async fn try_routes(settings: &Settings, api: &BeaconApi) -> Result<Finding, Finding> {
    let spec = &settings.chain;
    let (software, checked) = tokio::join!(Software::of_beacon_node(api), api.check_chain(spec));
    let fault = |need, error: BeaconError| {
        let is_refusal =
            matches!(&error, BeaconError::Failed { cause, .. } if !matches!(cause, BackendError::Malformed(_)));
        let advice = if is_refusal { format!(". That takes {}", software.remedy(need)) } else { String::new() };
        let error = Error::from(error);
        Subject::Beacon.fault(error.exit(), format_args!("{error}{advice}"))
    };
    checked.map_err(|error| fault(Need::BeaconHttp, error))?;
    let updates = tokio::try_join!(api.head(spec), api.finality(spec));
    let (head, _) = updates.map_err(|cause| fault(Need::LightClient, api.blame(cause)))?;
    let age_secs = now_secs().saturating_sub(spec.time_of(head.attested.slot()));
    if age_secs > settings.max_age_secs.get().into() {
        return Err(Subject::Beacon.fault(Exit::Unavailable, stale_updates(api, age_secs)));
    }

    let scheduled = api.schedule().await.map_err(|error| fault(Need::BeaconHttp, error))?.forks;
    let mut dates = spec.forks.iter().filter_map(|entry| Some((entry.fork, spec.start_of(entry.fork)?)));
    if let Some((fork, _)) =
        dates.find(|(_, time)| *time > now_secs() && scheduled.iter().all(|fork| fork.time != *time))
    {
        return Ok(Subject::Beacon.warning(format_args!(
            "the network file has a date for {fork:?} that {software} does not. Upgrade the beacon node, or get a \
             newer network file if the date has moved"
        )));
    }
    Ok(match api.finalized(spec).await {
        Ok(_) => Subject::Beacon.ok(format_args!("{software} at {api:?} has an update that is {age_secs} s old")),
        Err(cause) => Subject::Beacon.warning(format_args!(
            "the beacon node at {api:?} {cause}. One that is newly synced has no bootstrap for some epochs, and \
             meanwhile the node starts from its store or from other nodes"
        )),
    })
}
