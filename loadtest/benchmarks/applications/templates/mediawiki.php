<?php
// MediaWiki's settings: those that its installer wrote, and then the benchmark's.
require getenv( 'SITE_FOLDER' ) . '/LocalSettings.php';

wfLoadExtensions( [ 'ParserFunctions', 'Cite' ] );
$wgScriptPath = $wgResourceBasePath = '';
$wgCacheDirectory = getenv( 'SITE_FOLDER' ) . '/cache';
$wgInvalidateCacheOnLocalSettingsChange = false;

// Nothing calls out, and no job runs behind a page.
$wgPingback = $wgUseInstantCommons = $wgEnableEmail = false;
$wgJobRunRate = 0;

if ( isset( $_SERVER['HTTP_X_REDIS_PORT'] ) ) {
	$wgObjectCaches['redis'] = [
		'class' => 'RedisBagOStuff',
		'servers' => [ '127.0.0.1:' . (int)$_SERVER['HTTP_X_REDIS_PORT'] ],
	];
	$wgMainCacheType = $wgParserCacheType = 'redis';

	// The parses of articles, and their time, go into the reply's headers.
	$benchmarkParses = (object)[ 'count' => 0, 'seconds' => 0, 'started' => 0 ];
	$wgHooks['ContentGetParserOutput'][] = static function () use ( $benchmarkParses ) {
		$benchmarkParses->started = hrtime( true );
	};
	$wgHooks['ContentAlterParserOutput'][] = static function () use ( $benchmarkParses ) {
		$benchmarkParses->seconds += ( hrtime( true ) - $benchmarkParses->started ) / 1e9;
		header( 'X-Recomputed: ' . ++$benchmarkParses->count );
		header( 'X-Recompute-Seconds: ' . $benchmarkParses->seconds );
	};
}
